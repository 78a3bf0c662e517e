"""The bus, the checkpoints and the store, each embedded or deployed behind one interface."""
