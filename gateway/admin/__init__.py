"""The admin service. It runs beside the policy service, and `agent` runs in each gateway."""
