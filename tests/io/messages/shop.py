"""Protobuf message types for tests, made from their descriptors so that no protoc is needed."""

from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)

_USER = """
name: "user.proto" package: "people" syntax: "proto3"
message_type {
  name: "User"
  field { name: "id" number: 1 type: TYPE_UINT64 }
  field { name: "friend" number: 2 type_name: ".people.User" }
}
"""
_SHOP = """
name: "shop.proto" package: "shop" syntax: "proto3"
dependency: ["user.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto",
             "google/protobuf/struct.proto"]
enum_type { name: "Kind" value { name: "VIEW" number: 0 } value { name: "BUY" number: 1 } }
message_type {
  name: "Click"
  field { name: "user" number: 1 type_name: ".people.User" }
  field { name: "at" number: 2 type_name: ".google.protobuf.Timestamp" }
  field { name: "kind" number: 3 type: TYPE_ENUM type_name: ".shop.Kind" }
  field { name: "tags" number: 4 label: LABEL_REPEATED type: TYPE_STRING }
  field { name: "labels" number: 5 label: LABEL_REPEATED type_name: ".shop.Click.LabelsEntry" }
  field { name: "price" number: 6 type_name: ".google.protobuf.Int32Value" }
  field { name: "millis" number: 7 type: TYPE_INT64 }
  field { name: "extra" number: 8 type_name: ".google.protobuf.Struct" }
  nested_type {
    name: "LabelsEntry" options { map_entry: true }
    field { name: "key" number: 1 type: TYPE_STRING }
    field { name: "value" number: 2 type: TYPE_STRING }
  }
}
message_type {
  name: "Batch"
  field { name: "clicks" number: 1 label: LABEL_REPEATED type_name: ".shop.Click" }
  nested_type {
    name: "Refund"
    field { name: "at" number: 1 type_name: ".google.protobuf.Timestamp" }
    field { name: "user" number: 2 type_name: ".people.User" }
  }
}
"""
_FILE = descriptor_pb2.FileDescriptorProto
_KNOWN = timestamp_pb2, wrappers_pb2, struct_pb2
FILES = [_FILE.FromString(module.DESCRIPTOR.serialized_pb) for module in _KNOWN]
FILES += [text_format.Parse(text, _FILE()) for text in (_USER, _SHOP)]
DESCRIPTORS = descriptor_pb2.FileDescriptorSet(file=FILES).SerializeToString()

_POOL = descriptor_pool.DescriptorPool()
for _file in FILES:
    _POOL.Add(_file)
Click, Batch, Refund = (
    message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"shop.{name}"))
    for name in ("Click", "Batch", "Batch.Refund")
)
