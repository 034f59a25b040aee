"""A graph network over the queues, which gives a factor on each action's bid price.

It is equivariant to the order of the servers, and its weights do not depend on their number.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.gnn_tasks.features import N_ACTION_FEATURES, N_NODE_FEATURES, Graphs

# A price changes by a factor of at most exp(this).
_MAX_LOG_FACTOR = 4.0


class PriceNetwork(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.node = nn.Linear(N_NODE_FEATURES, width)
        self.exchange = nn.Linear(2 * width, width)
        self.queue = nn.Linear(width, width, bias=False)
        self.action = nn.Linear(N_ACTION_FEATURES, width)
        self.mix = nn.Linear(width, width)
        self.correction = nn.Linear(width, 1)
        # Untrained, it leaves the prices as they are.
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)

    def forward(self, graphs: Graphs) -> Tensor:
        """The factors (B, A - 1). A queue gets messages from the servers that its tasks overflow to."""
        hidden = silu(self.node(graphs.nodes))
        message = graphs.overflow @ hidden[:, :-1]
        queues = self.queue(hidden + silu(self.exchange(torch.cat([hidden, message], 2))))
        n_sizes = (graphs.actions.shape[1] - 1) // graphs.overflow.shape[2]
        by_action = torch.cat([queues[:, -1:], queues[:, :-1].repeat_interleave(n_sizes, 1)], 1)
        hidden = silu(by_action + self.action(graphs.actions))
        correction = self.correction(hidden + silu(self.mix(hidden))).squeeze(2)
        return (_MAX_LOG_FACTOR * (correction / _MAX_LOG_FACTOR).tanh()).exp()
