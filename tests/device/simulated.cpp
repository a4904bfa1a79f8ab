// Two devices, "sim:0" and "sim:1", on torch's PrivateUse1 backend. Their memory is the host's, and
// their kernels are the CPU's. simulated.py builds this file, and says what it imitates.

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/autocast_mode.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/native/Resize.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

using namespace at;
using c10::DeviceIndex;
using c10::Stream;
constexpr auto SIM = c10::DeviceType::PrivateUse1;
static thread_local DeviceIndex current = 0;
static thread_local c10::StreamId streams[2] = {0, 0};

// While one of these lives, copies are the simulation's own, and are not counted.
static thread_local int uncounted = 0;
struct Uncounted {
  Uncounted() { ++uncounted; }
  ~Uncounted() { --uncounted; }
};

// Python sets these through ctypes.
extern "C" {
int sim_tf32_matmul = 0, sim_tf32_convolution = 0, sim_no_float64 = 0;
void (*sim_tell)(const char* kind, const char* operation) = nullptr;
}

static void tell(const char* kind, const char* op) {
  if (sim_tell && !uncounted) sim_tell(kind, op);
}

// The current device and stream. All work is done at once, so there is nothing to wait for.
struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return SIM; }
  Device exchangeDevice(Device d) const override {
    auto o = getDevice();
    setDevice(d);
    return o;
  }
  Device getDevice() const override { return Device(SIM, current); }
  void setDevice(Device d) const override {
    TORCH_CHECK(d.index() < 2, "invalid device ordinal");
    uncheckedSetDevice(d);
  }
  void uncheckedSetDevice(Device d) const noexcept override {
    if (d.index() >= 0) current = d.index();
  }
  static Device at(Device d) { return Device(SIM, d.index() < 0 ? current : d.index()); }
  Stream getStream(Device d) const override {
    return Stream(Stream::UNSAFE, at(d), streams[at(d).index()]);
  }
  Stream getDefaultStream(Device d) const override { return Stream(Stream::DEFAULT, at(d)); }
  Stream getNewStream(Device d, int) const override {
    static int n = 0;
    return Stream(Stream::UNSAFE, at(d), ++n);
  }
  Stream exchangeStream(Stream s) const override {
    auto o = getStream(s.device());
    streams[o.device_index()] = s.id();
    return o;
  }
  DeviceIndex deviceCount() const noexcept override { return 2; }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeEvent(void*) const override {}
  void synchronizeDevice(const DeviceIndex) const override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

// Memory.
static struct Memory final : Allocator {
  DataPtr allocate(size_t n) override {
    void* p = c10::alloc_cpu(n);
    return {p, p, &c10::free_cpu, Device(SIM, current)};
  }
  DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t n) const override {
    default_copy_data(to, from, n);
  }
} memory;
REGISTER_ALLOCATOR(SIM, &memory);

static void grow(const Storage& s, size_t n) {
  c10::DeviceGuard guard(s.device());
  auto fresh = memory.allocate(n);
  if (s.data() && n) memcpy(fresh.get(), s.data(), std::min(n, s.nbytes()));
  s.set_data_ptr_noswap(std::move(fresh));
  s.set_nbytes(n);
}

struct Hooks final : PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return 2; }
  bool isPinnedPtr(const void*) const override { return false; }
  Allocator* getPinnedMemoryAllocator() const override { return c10::GetAllocator(kCPU); }
  void resizePrivateUse1Bytes(const Storage& s, size_t n) const override { grow(s, n); }
};
static bool hooked = (RegisterPrivateUse1HooksInterface(new Hooks()), true);

// Making and resizing tensors.
static ScalarType allowed(std::optional<ScalarType> given) {
  auto type = c10::dtype_or_default(given);
  TORCH_CHECK_TYPE(!(sim_no_float64 && type == kDouble),
                   "Cannot convert a sim Tensor to float64 dtype, as on MPS.");
  return type;
}

static const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1);
static Tensor empty_(IntArrayRef size, std::optional<ScalarType> t, std::optional<Layout>,
                     std::optional<Device> d, std::optional<bool>, std::optional<MemoryFormat> f) {
  c10::DeviceGuard guard(Guard::at(*d));
  return at::detail::empty_generic(size, &memory, KEYS, allowed(t), f);
}

static Tensor strided_(IntArrayRef size, IntArrayRef stride, std::optional<ScalarType> t,
                       std::optional<Layout>, std::optional<Device> d, std::optional<bool>) {
  c10::DeviceGuard guard(Guard::at(*d));
  return at::detail::empty_strided_generic(size, stride, &memory, KEYS, allowed(t));
}

static void fit(const Tensor& t) {
  size_t n =
      at::detail::computeStorageNbytes(t.sizes(), t.strides(), t.itemsize(), t.storage_offset());
  if (t.numel() && n > t.storage().nbytes()) grow(t.storage(), n);
}

static const Tensor& resized(const Tensor& t, IntArrayRef size, std::optional<MemoryFormat> f) {
  if (t.sizes() != size) {
    t.unsafeGetTensorImpl()->set_sizes_contiguous(size);
    fit(t);
  }
  if (f) t.unsafeGetTensorImpl()->empty_tensor_restride(*f);
  return t;
}

static Tensor& set_storage(Tensor& t, Storage s, int64_t offset, IntArrayRef size,
                           IntArrayRef stride) {
  TORCH_CHECK(s.device() == t.device(),
              "Attempted to set the storage of a tensor on another device.");
  auto* impl = t.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(s));
  impl->set_storage_offset(offset);
  if (stride.data())
    impl->set_sizes_and_strides(size, stride);
  else
    impl->set_sizes_contiguous(size);
  fit(t);
  return t;
}

// Copies. A blocking one between the host and a device is what a GPU would wait for.
static Tensor host(const Tensor& t) {
  if (t.is_cpu()) return t;
  auto alias = from_blob(t.data_ptr(), t.sizes(), t.strides(), TensorOptions().dtype(t.dtype()));
  alias._set_neg(t.is_neg());
  alias._set_conj(t.is_conj());
  return alias;
}

static Tensor copy_from(const Tensor& from, const Tensor& to, bool non_blocking) {
  if (!to.numel()) return to;
  if (from.device() == to.device())
    tell("kernel", "aten::copy_");
  else if (!non_blocking)
    tell(to.is_cpu() ? "read" : from.is_cpu() ? "upload" : "peer", "copy");
  c10::impl::ExcludeDispatchKeyGuard plain(
      c10::DispatchKeySet(c10::DispatchKeySet::FULL_AFTER, c10::DispatchKey::PythonDispatcher) &
      c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  host(to).copy_(host(from));
  return to;
}

static Tensor copy_resized(const Tensor& from, const Tensor& to) {
  to.resize_(from.sizes());
  return copy_from(from, to, false);
}

static Scalar item(const Tensor& t) {
  tell("read", "item");
  return host(t).item();
}

// To TF32's ten bits of mantissa.
static Tensor rounded(const Tensor& t, bool is_on = sim_tf32_convolution) {
  if (!is_on || t.scalar_type() != kFloat) return t;
  Uncounted quiet;
  auto copy = t.clone(MemoryFormat::Contiguous);
  auto* bits = static_cast<uint32_t*>(copy.data_ptr());
  for (int64_t i = 0; i < copy.numel(); ++i) bits[i] = (bits[i] + 0x1000) & ~0x1FFFu;
  return copy;
}

static bool among(const std::string& name, std::initializer_list<const char*> names) {
  for (auto each : names)
    if (name == std::string("aten::") + each) return true;
  return false;
}

// Every other operation: refuse mixed devices as CUDA does, count it, and run it on the CPU.
static void fallback(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  auto& schema = op.schema();
  auto& name = schema.name();
  size_t count = schema.arguments().size(), first = stack->size() - count;
  bool indexes = among(name, {"index", "index_put_", "_index_put_impl_"});
  bool scalars =
      indexes || op.hasTag(Tag::pointwise) ||
      among(name, {"fill_", "masked_fill_", "index_fill_", "where", "eq_", "mul_", "add_"});
  bool waits =
      among(name, {"nonzero", "masked_select", "equal", "_unique2", "unique_dim", "bincount"});
  std::optional<Device> device;
  auto see = [&](const Tensor& t, bool is_index) {
    if (!t.defined()) return;
    if (is_index && t.scalar_type() == kBool && !t.is_cpu()) waits = true;
    if (t.is_cpu() && is_index) return tell("upload", "index");
    if (t.is_cpu() && !t.dim() && (scalars || t.unsafeGetTensorImpl()->is_wrapped_number())) return;
    TORCH_CHECK(!device || *device == t.device(),
                "Expected all tensors to be on the same device, but found ", *device, " and ",
                t.device(), " in ", name);
    device = t.device();
  };
  for (size_t i = first; i < stack->size(); ++i) {
    auto& value = (*stack)[i];
    if (value.isTensor())
      see(value.toTensor(), false);
    else if (value.isList())
      for (auto& e : value.toListRef())
        if (e.isTensor()) see(e.toTensor(), indexes);
  }
  if (sim_tell) tell("kernel", (name + "." + schema.overload_name()).c_str());
  if (waits) tell("read", name.c_str());
  if (sim_tf32_matmul) {
    int at = among(name, {"mm", "bmm"}) ? 0 : among(name, {"addmm", "addmm_", "baddbmm"}) ? 1 : -1;
    for (int i = at; at >= 0 && i < at + 2; ++i)
      (*stack)[first + i] = rounded((*stack)[first + i].toTensor(), true);
  }
  c10::OptionalDeviceGuard guard;
  if (device && !device->is_cpu()) guard.reset_device(*device);
  Uncounted quiet;
  at::native::cpu_fallback(op, stack);
}

// Convolutions do not go through the fallback.
static Tensor conv(const Tensor& x, const Tensor& w, const std::optional<Tensor>& b, IntArrayRef s,
                   IntArrayRef p, IntArrayRef d, bool t, IntArrayRef o, int64_t g) {
  Uncounted quiet;
  std::optional<Tensor> bias;
  if (b && b->defined()) bias = b->cpu();
  return at::convolution(rounded(x.cpu()), rounded(w.cpu()), bias, s, p, d, t, o, g).to(x.device());
}

static std::tuple<Tensor, Tensor, Tensor> conv_back(const Tensor& y, const Tensor& x,
                                                    const Tensor& w, IntArrayRef s, IntArrayRef p,
                                                    IntArrayRef d, bool t, IntArrayRef o, int64_t g,
                                                    std::array<bool, 3> mask) {
  Uncounted quiet;
  std::vector<int64_t> bias{y.size(1)};
  auto [a, b, c] = at::convolution_backward(rounded(y.cpu()), rounded(x.cpu()), rounded(w.cpu()),
                                            bias, s, p, d, t, o, g, mask);
  auto back = [&](const Tensor& r) { return r.defined() ? r.to(x.device()) : r; };
  return {back(a), back(b), back(c)};
}

static Tensor strided_view(const Tensor& t, IntArrayRef size, IntArrayRef stride,
                           std::optional<int64_t> offset) {
  return native::as_strided_tensorimpl(t, size, stride, offset);
}

// Registration.
TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", empty_);
  m.impl("empty_strided", strided_);
  m.impl("resize_", resized);
  m.impl("as_strided", strided_view);
  m.impl("view", static_cast<Tensor (*)(const Tensor&, IntArrayRef)>(native::view));
  m.impl("unfold",
         static_cast<Tensor (*)(const Tensor&, int64_t, int64_t, int64_t)>(native::unfold));
  m.impl("_reshape_alias", native::_reshape_alias);
  m.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, Storage)>(native::set_));
  m.impl("set_.source_Tensor", native::set_tensor_);
  m.impl("set_.source_Storage_storage_offset", set_storage);
  m.impl("_copy_from", copy_from);
  m.impl("_copy_from_and_resize", copy_resized);
  m.impl("_local_scalar_dense", item);
  m.impl("convolution_overrideable", conv);
  m.impl("convolution_backward_overrideable", conv_back);
}
TORCH_LIBRARY_IMPL(_, PrivateUse1, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<&fallback>());
}
TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, m) { m.fallback(torch::CppFunction::makeFallthrough()); }
TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, m) {
  KERNEL_PRIVATEUSEONE(linear, lower_precision_fp)
  KERNEL_PRIVATEUSEONE(matmul, lower_precision_fp) KERNEL_PRIVATEUSEONE(mm, lower_precision_fp)
      KERNEL_PRIVATEUSEONE(bmm, lower_precision_fp) KERNEL_PRIVATEUSEONE(mv, lower_precision_fp)
          KERNEL_PRIVATEUSEONE(mse_loss, fp32)
}
