"""XDR and ONC RPC over TCP."""
