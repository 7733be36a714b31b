"""Sums of kernel products, in dense blocks and in compiled loops."""
