"""What every fit has: its verbs, its checks, its variogram and the plain GLM beside it."""
