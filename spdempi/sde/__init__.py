"""The grid-free equation ds = L s dt + Σ M_k s dw_k, which is all that a method sees."""
