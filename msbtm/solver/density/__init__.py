"""The one model of the log-density, its fits to a sample of the cloud, and the audits that use them."""
