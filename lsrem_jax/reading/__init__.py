"""Reading files and frames into `Events`, and binning events into a `Network`.

The "role" of a column is what it holds: the sender, the receiver, the time, the weight and so on.
The sender and the receiver are the two "ends" of an event.
"""
