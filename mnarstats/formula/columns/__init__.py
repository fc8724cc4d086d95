"""Any table and any column type, brought to a few plain forms."""
