"""Running validators outside the peer worker. A *pool* is one host's workers, behind one socket.

dispatch, remote   the peer's side: which pool gets each job; its connection to one pool
faults             what the peer says of its pools in its status
pool, child        a pool's side: its queue; its handle on one worker
checking           the worker's process, which is the only one that runs a validator's code
wire               the messages among them
"""
