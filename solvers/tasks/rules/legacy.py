"""The classes in pickles of version 1.2. Each turns into today's when it is unpickled."""

from collections import namedtuple
from typing import Any

from dpe_gym.model.offloading import OffloadingOptions
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.bid_price import BidPrice
from solvers.tasks.rules.daur_dispatcher import DaurDispatcher
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.lookahead import Lookahead
from solvers.tasks.rules.prices import general_prices

Traffic = namedtuple("Traffic", "by_queue by_kind")


def _fill_corner(new: Floats, old: Floats) -> None:
    """Today's tables have the old rows and columns first."""
    n_rows, n_columns = old.shape
    new[:n_rows, :n_columns] = old


class Watcher(TaskHistory):
    def __setstate__(self, old: dict[str, Any]) -> None:
        network, traffic = old["_network"], old["_traffic"]
        super().__init__(network, general_prices(network), len(old["tables"].user))
        self.tables = self.tables._replace(**old["tables"]._asdict())
        self._now_s, self.row, self.count = old["_now_s"], old["row"], old["count"]
        _fill_corner(self._fluid_model.servers, traffic.by_queue[: network.n_servers])
        _fill_corner(self._fluid_model.devices, traffic.by_queue[network.n_servers :])
        _fill_corner(self._fluid_model.by_kind, traffic.by_kind)
        self.__class__ = TaskHistory  # type: ignore[assignment]


class _BidPrice(BidPrice):
    successor: type = BidPrice

    def __setstate__(self, old: dict[str, Any]) -> None:
        fitted = general_prices(OffloadingOptions())
        _fill_corner(fitted.coefficients, old.pop("_coefficients"))
        BidPrice.__init__(self, fitted)
        if history := old.pop("_watcher"):
            self._histories[None], history.coefficients = history, fitted.coefficients
        if "_outside" in old:
            old["_outside_options"] = old.pop("_outside")
        vars(self).update(old)
        self.__class__ = self.successor


class _Lookahead(_BidPrice, Lookahead):
    successor = Lookahead


class _Associating(DaurDispatcher):
    def __setstate__(self, old: dict[str, Any]) -> None:
        vars(self).update(old, _cycles_per_bit={})
        self.__class__ = DaurDispatcher  # type: ignore[assignment]
