"""The steps that several estimators share, before EM and after it."""
