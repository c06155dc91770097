"""Logs, tables and headers as people and scanners write them."""
