"""The runs that a tracker has open. Each builds its content and hands it to its delivery."""
