"""The search of Tsilifis et al., as they describe it."""
