"""Networks in other people's formats, and filling in what they lack."""
