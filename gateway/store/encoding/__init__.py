"""How to store what SMB cannot hold as it is: `names`, `special_files` and `xattrs`. No I/O."""
