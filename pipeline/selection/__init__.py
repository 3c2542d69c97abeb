"""Choosing predictors: rescreening, and tuning by a criterion, by folds or by significance."""
