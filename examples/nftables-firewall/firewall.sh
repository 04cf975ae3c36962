# A stateful firewall. It lets the office open connections to port 5201, and their packets return.
set -e

# Frames come to in0 for 02:00:00:00:00:02, and replies to out0 for 02:00:00:00:00:01.
ip link set in0 address 02:00:00:00:00:02
ip link set out0 address 02:00:00:00:00:01
ip link set in0 arp off
ip link set out0 arp off
ip route add 192.0.2.0/24 dev in0
ip route add 198.51.100.0/24 dev out0
echo 1 > /proc/sys/net/ipv4/ip_forward

nft -f - <<RULES
table inet firewall {
    chain forward {
        type filter hook forward priority 0; policy drop;
        ct state established,related accept
        iifname "in0" tcp dport 5201 tcp flags & (syn | ack) == syn accept
    }
}
RULES
