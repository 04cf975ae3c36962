// A line of IP routers in ns-3, with one Poisson stream of UDP from the first to the last.
//
// Arguments: routers, link Mbit/s, link delay in ms, queue bytes, frame bytes, flow Mbit/s, seconds.
// It prints: frames sent, frames received, CPU seconds, and the mean and 99th percentile of delay
// in ms. A frame's bytes include its link header, as they do in p4steer.

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <numeric>
#include <vector>

#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/point-to-point-module.h"
#include "ns3/traffic-control-module.h"

using namespace ns3;

namespace {

constexpr int kHeaderBytes = 2 + 20 + 8;  // PPP, IPv4 and UDP
constexpr int kPort = 9;

struct Flow {
  Ptr<Socket> socket;
  Ptr<ExponentialRandomVariable> gap_s;
  int payload_bytes;
  Time end;
  uint64_t first_uid = 0;
  std::vector<Time> sent_at;
  std::vector<double> delays_ms;

  // Packets are numbered in the order that they are made, so none needs to carry its time.
  void Send() {
    Ptr<Packet> packet = Create<Packet>(payload_bytes);
    if (sent_at.empty()) first_uid = packet->GetUid();
    sent_at.push_back(Simulator::Now());
    socket->Send(packet);
    Time gap = Seconds(gap_s->GetValue());
    if (Simulator::Now() + gap < end) Simulator::Schedule(gap, &Flow::Send, this);
  }

  void Receive(Ptr<Socket> sink) {
    while (Ptr<Packet> packet = sink->Recv()) {
      Time delay = Simulator::Now() - sent_at.at(packet->GetUid() - first_uid);
      delays_ms.push_back(delay.GetSeconds() * 1e3);
    }
  }
};

}  // namespace

int main(int argc, char** argv) {
  if (argc != 8) return 2;
  const int routers = std::atoi(argv[1]), frame_bytes = std::atoi(argv[5]);
  const double link_mbps = std::atof(argv[2]), delay_ms = std::atof(argv[3]);
  const double flow_mbps = std::atof(argv[6]);

  NodeContainer nodes(routers);
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  stack.Install(nodes);
  PointToPointHelper link;
  link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(uint64_t(link_mbps * 1e6))));
  link.SetChannelAttribute("Delay", TimeValue(Seconds(delay_ms / 1e3)));
  link.SetQueue("ns3::DropTailQueue<Packet>", "MaxSize",
                QueueSizeValue(QueueSize(QueueSizeUnit::BYTES, std::atoi(argv[4]))));
  link.DisableFlowControl();  // No queue discipline: the device's drop-tail queue is the only one.
  Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.0");
  Ipv4Address last;
  for (int n = 1; n < routers; n++) {
    last = addresses.Assign(link.Install(nodes.Get(n - 1), nodes.Get(n))).GetAddress(1);
    addresses.NewNetwork();
  }
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();

  Flow flow{Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId()),
            CreateObject<ExponentialRandomVariable>(), frame_bytes - kHeaderBytes,
            Seconds(std::atof(argv[7]))};
  flow.gap_s->SetAttribute("Mean", DoubleValue(8 * frame_bytes / (flow_mbps * 1e6)));
  flow.socket->Connect(InetSocketAddress(last, kPort));
  Ptr<Socket> sink = Socket::CreateSocket(nodes.Get(routers - 1), UdpSocketFactory::GetTypeId());
  sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), kPort));
  sink->SetRecvCallback(MakeCallback(&Flow::Receive, &flow));
  Simulator::ScheduleWithContext(0, Seconds(0), &Flow::Send, &flow);

  const std::clock_t started = std::clock();
  Simulator::Run();
  const double cpu_s = double(std::clock() - started) / CLOCKS_PER_SEC;
  Simulator::Destroy();

  std::vector<double>& delays = flow.delays_ms;
  if (delays.empty()) return 1;
  std::sort(delays.begin(), delays.end());
  std::printf("%zu %zu %f %f %f\n", flow.sent_at.size(), delays.size(), cpu_s,
              std::accumulate(delays.begin(), delays.end(), 0.0) / delays.size(),
              delays[delays.size() * 99 / 100]);
}
