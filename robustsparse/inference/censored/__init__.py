"""A regression model for censored values, from which they can be imputed."""
