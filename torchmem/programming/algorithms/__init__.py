"""The paper's reading and writing, which know nothing of faults. Start at ``listings``."""
