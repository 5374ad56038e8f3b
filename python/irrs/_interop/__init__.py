"""Conversions from and to Gymnasium, OpenSpiel, pyAgrum and Storm."""
