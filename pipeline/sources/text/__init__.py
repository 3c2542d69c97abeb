"""Predictors in tables: text, spreadsheets and Parquet."""
