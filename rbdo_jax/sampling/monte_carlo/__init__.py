"""Crude, stratified and quasi-Monte Carlo."""
