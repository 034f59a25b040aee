"""A class in pickles of version 1.2, which turns into today's when it is unpickled."""

from typing import Any

from agents.gnn_tasks.agent import GraphObserver


class _Observer(GraphObserver):
    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = GraphObserver  # type: ignore[assignment]
        vars(self).update(_history=old["_watcher"], _statistics=old["_memory"], _graph=old["_arrays"])
