"""The arithmetic of the samplers: tensors in, tensors out. Private."""
