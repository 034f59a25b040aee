"""The classes in pickles of version 1.2. Each turns into today's when it is unpickled."""

from collections import namedtuple
from typing import Any

from solvers.tasks.rules.bid_price import BidPrice
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.lookahead import Lookahead

Traffic = namedtuple("Traffic", "by_queue by_kind")
_RENAMED = {"_watcher": "_history", "_outside": "_outside_options"}


class Watcher(TaskHistory):
    def __setstate__(self, old: dict[str, Any]) -> None:
        new = TaskHistory(old["_network"], len(old["tables"].user))
        new.tables = new.tables._replace(**old["tables"]._asdict())
        new._now_s, new.row, new.count = old["_now_s"], old["row"], old["count"]
        new._sums = new._sums._make(old["_traffic"])
        self.__class__, self.__dict__ = TaskHistory, vars(new)  # type: ignore[assignment]


class _BidPrice(BidPrice):
    successor: type = BidPrice

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = self.successor
        vars(self).update({_RENAMED.get(name, name): value for name, value in old.items()})


class _Lookahead(_BidPrice, Lookahead):
    successor = Lookahead
