"""A detection episode as text or as a picture."""

from typing import Any

import numpy as np

from hubsec.errors import choose

METADATA = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}
_HEIGHT, _WIDTH = 192, 512  # pixels


def checked_mode(render_mode: str | None) -> str | None:
    if render_mode is not None:
        choose("render_mode", render_mode, ("ansi", "rgb_array"))
    return render_mode


def frame(render_mode: str | None, seen: Any, now: int, onset: int, space: Any) -> Any:
    """Draw an episode's observations up to sample `now`.

    In the picture, time runs to the right and each input has a band, which darkens as it grows.
    Samples under attack are red.
    """
    if render_mode is None:
        return None
    if render_mode == "ansi":
        state = "under attack" if now >= onset else "no attack"
        return f"sample {now}, {state}, largest observation {np.max(seen[now]):.4g}"
    highest = space.high.max() if space.shape else space.n - 1
    shades = 255 * (1 - np.abs(seen.reshape(len(seen), -1)) / highest)
    samples = np.arange(_WIDTH) * len(seen) // _WIDTH
    bands = np.arange(_HEIGHT) * shades.shape[1] // _HEIGHT
    picture = np.repeat(shades.T[bands][:, samples, None], 3, axis=2)
    picture[:, samples >= onset, 1:] *= 0.7
    picture[:, samples > now] = 255
    return picture.astype(np.uint8)
