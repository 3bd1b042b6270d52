"""A neural spline flow from zuko, as a peer. It is no dependency of dopt: install torch and zuko to run it."""

import copy

import numpy as np

import dopt
from dopt.experiments.baselines import normal_scores
from dopt.results.density import space_of

_BATCH = 256
_PATIENCE = 10  # epochs without a gain on the held-out rows
_MOST_EPOCHS = 300


class SplineFlow:
    """Fitted with Adam on one thread. A tenth of the rows, which come in random order, halves the rate and ends it."""

    def __init__(self, rows: np.ndarray) -> None:
        import torch
        import zuko

        torch.set_num_threads(1)
        torch.manual_seed(0)
        self._space = space_of(dopt.fit(rows, max_depth=0, resolution=None))
        self._flow = zuko.flows.NSF(rows.shape[1], transforms=5, hidden_features=(64, 64))
        held, fitted = self._inputs(rows)[0].tensor_split([len(rows) // 10])
        optimiser = torch.optim.Adam(self._flow.parameters(), 2e-3)
        schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimiser, factor=0.5, patience=3)
        losses = []
        while len(losses) < _MOST_EPOCHS and (not losses or len(losses) - np.argmin(losses) <= _PATIENCE):
            for batch in fitted[torch.randperm(len(fitted))].split(_BATCH):
                optimiser.zero_grad()
                (-self._flow().log_prob(batch).mean()).backward()
                torch.nn.utils.clip_grad_norm_(self._flow.parameters(), 5.0)
                optimiser.step()
            with torch.no_grad():
                losses.append(float(-self._flow().log_prob(held).mean().nan_to_num(np.inf)))
            schedule.step(losses[-1])
            if losses[-1] == min(losses):
                best = copy.deepcopy(self._flow.state_dict())
        self._flow.load_state_dict(best)

    def _inputs(self, x: np.ndarray) -> tuple:
        """With the log Jacobian. It gets normal scores, on which it does far better with ties and heavy tails."""
        import torch

        z, log_jacobian = normal_scores(self._space, x)
        return torch.as_tensor(z, dtype=torch.float32), log_jacobian

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        inputs, log_jacobian = self._inputs(x)
        return self._flow().log_prob(inputs).detach().numpy() + log_jacobian
