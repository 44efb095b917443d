"""The methods that papers usually compare with."""
