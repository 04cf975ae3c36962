// TCP transfers over a dumbbell in ns-3: each sender has its own link to the first of two routers,
// and the second router has a link to the one receiver.
//
// Arguments: senders, the bottleneck's Mbit/s, delay in ms, queue bytes and loss, the other links'
// Mbit/s and delay in ms, the congestion control, the seconds at which counting starts and the run
// ends, and how many waiting packets make the bottleneck mark one, or 0 for no ECN. The control is
// dctcp, reno or cubic, or either of those two with -amended.
// Each line of the input is a transfer: its sender, its start in seconds, and its bytes.
// It prints the CPU seconds, a marking bottleneck's mean of waiting packets, and then for each
// transfer its completion time in ms, or -1, and the bytes that arrived while counting.

#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <deque>
#include <map>
#include <string>
#include <type_traits>
#include <utility>

#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/point-to-point-module.h"
#include "ns3/traffic-control-module.h"

using namespace ns3;

namespace {

constexpr int kPort = 9, kBufferBytes = 1 << 23, kAccessQueueBytes = 10000000;
// A full frame has 1,502 bytes with PPP's header and 1,514 with Ethernet's. Rates and queues are
// scaled by that, so that they hold as many segments as p4steer's.
constexpr double kFrameBytes = 1502, kScale = kFrameBytes / 1514;

Time counting_from;

struct Transfer {
  int sender;
  double start_s;
  uint64_t bytes, queued = 0, received = 0, counted = 0;
  double completion_ms = -1;
  bool is_connected = false;

  void Connected(Ptr<Socket> socket) {
    is_connected = true;
    Fill(socket, socket->GetTxAvailable());
  }

  void Fill(Ptr<Socket> socket, uint32_t room) {
    const uint64_t size = std::min<uint64_t>(room, bytes - queued);
    if (!is_connected || size == 0 || (size < kBufferBytes / 2 && queued + size < bytes)) return;
    queued += size;
    socket->Send(Create<Packet>(size));
    if (queued == bytes) socket->Close();
  }

  void Receive(Ptr<Socket> socket) {
    while (Ptr<Packet> packet = socket->Recv()) {
      if (packet->GetSize() == 0) break;
      received += packet->GetSize();
      if (Simulator::Now() >= counting_from) counted += packet->GetSize();
      if (received == bytes) completion_ms = (Simulator::Now().GetSeconds() - start_s) * 1e3;
    }
  }
};

std::map<std::pair<uint32_t, uint16_t>, Transfer*> by_sender_and_port;

void Start(Transfer* transfer, Ptr<Node> node, Ipv4Address to) {
  Ptr<Socket> socket = Socket::CreateSocket(node, TcpSocketFactory::GetTypeId());
  socket->SetConnectCallback(MakeCallback(&Transfer::Connected, transfer),
                             MakeNullCallback<void, Ptr<Socket>>());
  socket->SetSendCallback(MakeCallback(&Transfer::Fill, transfer));
  socket->Connect(InetSocketAddress(to, kPort));
  Address own;
  socket->GetSockName(own);
  const InetSocketAddress end = InetSocketAddress::ConvertFrom(own);
  by_sender_and_port[{end.GetIpv4().Get(), end.GetPort()}] = transfer;
}

void Close(Ptr<Socket> socket) { socket->Close(); }

void Accept(Ptr<Socket> socket, const Address& from) {
  const InetSocketAddress end = InetSocketAddress::ConvertFrom(from);
  Transfer* transfer = by_sender_and_port.at({end.GetIpv4().Get(), end.GetPort()});
  socket->SetRecvCallback(MakeCallback(&Transfer::Receive, transfer));
  socket->SetCloseCallbacks(MakeCallback(&Close), MakeNullCallback<void, Ptr<Socket>>());
}

// ns-3.37's control with two changes, which show why its goodput under random loss differs.
// The acknowledgement that ends a recovery covers a whole window, and no longer raises the new one.
// CUBIC gets the Reno-friendly region of RFC 9438, section 4.3, which this version lacks.
template <typename Control>
class Amended : public Control {
 public:
  static TypeId GetTypeId() {
    static TypeId id = TypeId(Control::GetTypeId().GetName() + "Amended")
                           .SetParent<Control>()
                           .template AddConstructor<Amended>();
    return id;
  }

  Ptr<TcpCongestionOps> Fork() override { return CopyObject<Amended>(this); }

  void CongestionStateSet(Ptr<TcpSocketState> tcb, TcpSocketState::TcpCongState_t state) override {
    Control::CongestionStateSet(tcb, state);
    if (state >= TcpSocketState::CA_RECOVERY) reno_window_ = 0;
    has_recovered_ = state == TcpSocketState::CA_OPEN &&
                     tcb->m_congState == TcpSocketState::CA_RECOVERY;
  }

  void IncreaseWindow(Ptr<TcpSocketState> tcb, uint32_t acknowledged) override {
    if (std::exchange(has_recovered_, false)) return;
    if (std::is_same_v<Control, TcpCubic> && tcb->m_cWnd >= tcb->m_ssThresh) {
      const double window = tcb->GetCwndInSegments();
      reno_window_ = (reno_window_ ? reno_window_ : window) + 0.9 / 1.7 * acknowledged / window;
      tcb->m_cWnd = std::max<uint32_t>(tcb->m_cWnd, uint32_t(reno_window_) * tcb->m_segmentSize);
    }
    Control::IncreaseWindow(tcb, acknowledged);
  }

 private:
  bool has_recovered_ = false;
  double reno_window_ = 0;
};

void SetUpTcp(const std::string& control) {
  const std::map<std::string, TypeId> controls = {
      {"reno", TcpLinuxReno::GetTypeId()},
      {"cubic", TcpCubic::GetTypeId()},
      {"dctcp", TcpDctcp::GetTypeId()},
      {"reno-amended", Amended<TcpLinuxReno>::GetTypeId()},
      {"cubic-amended", Amended<TcpCubic>::GetTypeId()}};
  Config::SetDefault("ns3::TcpL4Protocol::SocketType", TypeIdValue(controls.at(control)));
  Config::SetDefault("ns3::TcpCubic::HyStart", BooleanValue(false));
  Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1460));
  Config::SetDefault("ns3::TcpSocket::InitialCwnd", UintegerValue(10));
  Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(kBufferBytes));
  Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(kBufferBytes));
  Config::SetDefault("ns3::TcpSocket::DelAckTimeout", TimeValue(MilliSeconds(40)));
  Config::SetDefault("ns3::TcpSocket::ConnTimeout", TimeValue(Seconds(1)));
  Config::SetDefault("ns3::TcpSocketBase::MinRto", TimeValue(MilliSeconds(200)));
  Config::SetDefault("ns3::TcpSocketBase::Timestamp", BooleanValue(false));
  Config::SetDefault("ns3::TcpSocketBase::Sack", BooleanValue(true));
  Config::SetDefault("ns3::TcpSocketBase::MaxSegLifetime", DoubleValue(0.5));
}

NetDeviceContainer Join(Ptr<Node> a, Ptr<Node> b, double mbps, double delay_ms, int queue_bytes) {
  PointToPointHelper link;
  link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(uint64_t(mbps * 1e6 * kScale))));
  link.SetChannelAttribute("Delay", TimeValue(Seconds(delay_ms / 1e3)));
  // p4steer's queue counts what is unsent of the current frame, which is half of it on average.
  const QueueSize room(QueueSizeUnit::BYTES, queue_bytes * kScale - kFrameBytes / 2);
  link.SetQueue("ns3::DropTailQueue<Packet>", "MaxSize", QueueSizeValue(room));
  link.DisableFlowControl();  // No queue discipline: the device's drop-tail queue is the only one.
  return link.Install(a, b);
}

// RED with one threshold and no averaging, as in ns-3's own example of DCTCP. One packet waits in
// the device, and the others in the queue discipline.
Ptr<QueueDisc> Mark(Ptr<NetDevice> device, int from_packets) {
  Ptr<Queue<Packet>> own = DynamicCast<PointToPointNetDevice>(device)->GetQueue();
  const QueueSize room(QueueSizeUnit::PACKETS, own->GetMaxSize().GetValue() / kFrameBytes - 1);
  own->SetMaxSize(QueueSize("1p"));
  auto flow_control = CreateObject<NetDeviceQueueInterface>();
  flow_control->GetTxQueue(0)->ConnectQueueTraces(own);
  device->AggregateObject(flow_control);
  TrafficControlHelper helper;
  const DoubleValue threshold(from_packets - 1);
  helper.SetRootQueueDisc("ns3::RedQueueDisc", "UseEcn", BooleanValue(true), "UseHardDrop",
                          BooleanValue(false), "Gentle", BooleanValue(false), "QW", DoubleValue(1),
                          "MinTh", threshold, "MaxTh", threshold, "MaxSize", QueueSizeValue(room));
  Config::SetDefault("ns3::TcpSocketBase::UseEcn", StringValue("On"));
  return helper.Install(device).Get(0);
}

double waiting = 0, samples = 0;

void Sample(Ptr<QueueDisc> discipline, Ptr<PointToPointNetDevice> device) {
  waiting += discipline->GetNPackets() + device->GetQueue()->GetNPackets();
  samples++;
  Simulator::Schedule(MicroSeconds(97), &Sample, discipline, device);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 12) return 2;
  const double access_mbps = std::atof(argv[6]), access_ms = std::atof(argv[7]);
  SetUpTcp(argv[8]);
  counting_from = Seconds(std::atof(argv[9]));

  NodeContainer senders(std::atoi(argv[1])), middle(3);
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  stack.InstallAll();
  Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.0");
  auto number = [&](const NetDeviceContainer& devices) {
    const Ipv4Address far_end = addresses.Assign(devices).GetAddress(1);
    addresses.NewNetwork();
    return far_end;
  };
  for (uint32_t n = 0; n < senders.GetN(); n++) {
    number(Join(senders.Get(n), middle.Get(0), access_mbps, access_ms, kAccessQueueBytes));
  }
  NetDeviceContainer bottleneck = Join(middle.Get(0), middle.Get(1), std::atof(argv[2]),
                                       std::atof(argv[3]), std::atoi(argv[4]));
  if (const int from_packets = std::atoi(argv[11])) {
    Simulator::Schedule(counting_from, &Sample, Mark(bottleneck.Get(0), from_packets),
                        DynamicCast<PointToPointNetDevice>(bottleneck.Get(0)));
  }
  number(bottleneck);
  for (int end = 0; end < 2 && std::atof(argv[5]) > 0; end++) {
    Ptr<RateErrorModel> errors = CreateObject<RateErrorModel>();
    errors->SetUnit(RateErrorModel::ERROR_UNIT_PACKET);
    errors->SetRate(std::atof(argv[5]));
    bottleneck.Get(end)->SetAttribute("ReceiveErrorModel", PointerValue(errors));
  }
  const Ipv4Address receiver =
      number(Join(middle.Get(1), middle.Get(2), access_mbps, access_ms, kAccessQueueBytes));
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();

  Ptr<Socket> listener = Socket::CreateSocket(middle.Get(2), TcpSocketFactory::GetTypeId());
  listener->Bind(InetSocketAddress(Ipv4Address::GetAny(), kPort));
  listener->Listen();
  listener->SetAcceptCallback(MakeNullCallback<bool, Ptr<Socket>, const Address&>(),
                              MakeCallback(&Accept));
  std::deque<Transfer> transfers;
  for (Transfer each; std::scanf("%d %lf %lu", &each.sender, &each.start_s, &each.bytes) == 3;) {
    Ptr<Node> node = senders.Get(each.sender);
    Simulator::ScheduleWithContext(node->GetId(), Seconds(each.start_s), &Start,
                                   &transfers.emplace_back(each), node, receiver);
  }

  Simulator::Stop(Seconds(std::atof(argv[10])));
  const std::clock_t started = std::clock();
  Simulator::Run();
  const double cpu_seconds = double(std::clock() - started) / CLOCKS_PER_SEC;
  std::printf("%f %f\n", cpu_seconds, samples ? waiting / samples : 0);
  for (const Transfer& each : transfers) std::printf("%f %lu\n", each.completion_ms, each.counted);
  Simulator::Destroy();
}
