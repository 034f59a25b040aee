"""gnn_mobile: one policy that plans migrations, for mobility scenarios of any size and setting."""
