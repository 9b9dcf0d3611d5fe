"""The protocol's numbers and XDR types (RFC 7863), declared once for both directions.

Each class names its XDR type. `rpc/xdr.py` derives the codecs from the annotations.
"""
