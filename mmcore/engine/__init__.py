"""The one MM loop, its checks and its certificate. It knows nothing of regression."""
