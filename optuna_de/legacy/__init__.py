"""Converts what earlier releases stored into today's formats, as it is opened.

No other package knows that there were releases. The functions here take plain data and return
plain data, so any package can call them.
"""
