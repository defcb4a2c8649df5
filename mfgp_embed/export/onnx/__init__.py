"""A fitted model as one ONNX file, which is recorded from the predictor's own torch code."""
