"""EKFs that are given the same help as the papers' estimators, so that only the method differs."""
