"""The DAUR algorithm of Qian and Zhao, on cvxpy and SCS."""
