"""The sizes of frames and queues, in bytes."""

ETHERNET_BYTES, HOST_MTU = 14, 1500
# Room for a host's largest packet and all that a chain can add to it.
LINK_MTU = HOST_MTU + 1024
QUEUE_BYTES = 150_000
