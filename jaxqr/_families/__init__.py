"""The families of estimators, a folder for each."""
