"""Fingerprints of arrays. Checkpoints store them, so they must never change."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """The SHA-256 of arrays, by shape and bytes, and of anything else by its `repr`."""
    fingerprint = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            fingerprint.update(repr(part.shape).encode())
            fingerprint.update(part.tobytes())
        else:
            fingerprint.update(repr(part).encode())
    return fingerprint.hexdigest()
