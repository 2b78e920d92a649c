"""`predict`: the field at points where there is no sensor."""
