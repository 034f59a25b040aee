"""gnn_tasks: one network that corrects bid prices, for any number of servers."""
