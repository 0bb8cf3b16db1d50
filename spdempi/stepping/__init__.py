"""One schedule of stages, one record of the outputs, and one control of the error."""
