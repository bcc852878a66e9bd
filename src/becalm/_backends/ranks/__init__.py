"""The processes that share one grid."""
