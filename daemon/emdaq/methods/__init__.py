"""The built-in survey methods. Each is a plug-in, and none imports another."""
