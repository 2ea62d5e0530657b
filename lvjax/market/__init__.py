"""Curves, bonds, futures, products, quotes and smiles."""
