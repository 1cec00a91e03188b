"""An autoencoder's reconstruction error as the stopping rule."""

from itertools import pairwise

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.network import forward, layers_of, one_thread
from hubsec.detectors.training import Training
from hubsec.support import Floats, Memory, generator, track
from hubsec.system.definition import Count, Definition, Positive


class Autoencoder(Detector):
    """`autoencoder`: learns to rebuild attack-free features. A row scores by its error.

    Parameters
    ----------
    hidden, code : int, optional
        The widths of the outer layers, and of the narrow middle one.
    updates : int, optional
        The number of gradient steps.
    learning_rate : float, optional
        That of the optimiser.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Autoencoder(code=4)
    """

    name = "autoencoder"

    class Settings(Definition):
        hidden: Count = 32
        code: Count = 3
        updates: Count = 2000
        learning_rate: Positive = 0.003

    def learn(self, training: Training) -> None:
        import torch

        settings, normal = self.settings, training.normal
        mean, scale = normal.mean(axis=0), np.maximum(normal.std(axis=0), 0.1)
        rows = torch.as_tensor((normal - mean) / scale, dtype=torch.float32)
        sizes = [len(mean), settings.hidden, settings.code, settings.hidden, len(mean)]
        with one_thread(), torch.random.fork_rng([]):
            torch.manual_seed(int(generator(training.seed, "autoencoder").integers(2**31)))
            linear = [torch.nn.Linear(*pair) for pair in pairwise(sizes)]
            torch.nn.init.ones_(linear[1].bias)  # no unit of the narrow layer may start dead
            network = torch.nn.Sequential(
                *[m for each in linear for m in (each, torch.nn.ReLU())][:-1]
            )
            optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
            for _ in track(range(settings.updates), "Training the autoencoder"):
                batch = rows[torch.randint(len(rows), (256,))]
                optimiser.zero_grad()
                torch.nn.functional.mse_loss(network(batch), batch).backward()
                optimiser.step()
        self.learned = {"mean": mean, "scale": scale, "layers": layers_of(network)}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        rows = (evidence.features - self.learned["mean"]) / self.learned["scale"]
        return np.asarray(np.linalg.norm(forward(self.learned["layers"], rows) - rows, axis=1))
