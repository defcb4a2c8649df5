"""Files that store arrays: NumPy's, MATLAB's and Parquet. None is unpickled, and each is measured before it is read."""
