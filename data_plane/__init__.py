"""Starting and stopping networks: Mininet, BMv2 and the embedded switch."""
