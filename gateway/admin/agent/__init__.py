"""A gateway's side of the admin service: errands among files and NFS clients."""
