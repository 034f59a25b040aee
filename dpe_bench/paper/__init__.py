"""The experiments of the paper by Qian and Zhao."""
