"""Fitted models, and everything made from them: tables, files, predictions and the report."""
