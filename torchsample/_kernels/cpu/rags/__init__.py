"""RAGS and RABS: their graph's weights, the products with Q, and the greedy selection."""
