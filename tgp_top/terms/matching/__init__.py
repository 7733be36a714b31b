"""Two graphs whose nodes correspond one to one: neighbourhoods that agree, and rivals."""
