"""Penalised curves, and the rules that choose their smoothness."""
