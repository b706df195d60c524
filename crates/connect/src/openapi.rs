//! The OpenAPI description of the unary RPCs, made from the protos and their comments.

use std::collections::BTreeMap;

use prost_reflect::{
    EnumDescriptor, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor, MethodDescriptor,
};
use serde_json::{Map, Value, json};

use crate::error::CODES;
use crate::{DESCRIPTORS, is_unary};

const PACKAGE: &str = "allot.v1";
const ABOUT: &str = "Allot's unary RPCs, by the Connect protocol, in protobuf's canonical JSON. Money is in micros: \
    millionths of the currency unit. Times are seconds since 1970 UTC. An answer leaves out the fields that are zero or \
    empty, and writes 64-bit numbers as strings. A request may also spell a field as the proto does, such as `request_id`.";

/// By name: those that the RPCs lead to.
type Schemas = BTreeMap<String, Value>;

pub fn openapi() -> Value {
    let (mut paths, mut schemas) = (Map::new(), Schemas::from([("Error".into(), error_schema())]));
    for service in DESCRIPTORS.services().filter(|it| it.package_name() == PACKAGE) {
        for method in service.methods().filter(is_unary) {
            let path = format!("/{}/{}", service.full_name(), method.name());
            paths.insert(path, json!({ "post": operation(&method, &mut schemas) }));
        }
    }
    let header = |about: &str, schema| json!({ "description": about, "schema": schema });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Allot", "version": PACKAGE, "description": ABOUT },
        "servers": [{ "url": "http://127.0.0.1:7400" }],
        "security": [{}, { "credentials": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": { "credentials": { "type": "mutualTLS", "description": "A file from `allot certs`, on a secured cluster." } },
            "parameters": { "Timeout": {
                "name": "Connect-Timeout-Ms", "in": "header", "description": "The call's deadline.",
                "schema": { "type": "integer", "minimum": 1, "maximum": 9_999_999_999_u64 },
            } },
            "responses": { "Error": {
                "description": "The call failed.",
                "headers": { allot_api::FAILURE_TRAILER: header("The name of a FailureReason, if the failure has one.", json!({ "type": "string" })) },
                "content": content(reference("Error")),
            } },
            "schemas": schemas,
        },
    })
}

fn operation(method: &MethodDescriptor, schemas: &mut Schemas) -> Value {
    let [request, response] =
        [method.input(), method.output()].map(|it| content(message(&it, schemas)));
    let operation = json!({
        "operationId": method.name(),
        "tags": [method.parent_service().name()],
        "parameters": [{ "$ref": "#/components/parameters/Timeout" }],
        "requestBody": { "required": true, "content": request },
        "responses": {
            "200": { "description": "The answer.", "content": response },
            "default": { "$ref": "#/components/responses/Error" },
        },
    });
    described(operation, comment(&method.parent_file(), method.path()))
}

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

fn error_schema() -> Value {
    let (text, codes) = (json!({ "type": "string" }), CODES.map(|it| it.1));
    let detail = json!({ "type": "object", "properties": { "type": text, "value": text, "debug": { "type": "object" } } });
    json!({
        "type": "object",
        "required": ["code", "message"],
        "properties": { "code": { "type": "string", "enum": codes }, "message": text, "details": { "type": "array", "items": detail } },
    })
}

/// A reference to its schema, which is added if it is new.
fn message(descriptor: &MessageDescriptor, schemas: &mut Schemas) -> Value {
    if !schemas.contains_key(descriptor.name()) {
        let properties: Map<_, _> =
            descriptor.fields().map(|it| (it.json_name().into(), field(&it, schemas))).collect();
        let schema = json!({ "type": "object", "properties": properties });
        schemas.insert(
            descriptor.name().into(),
            described(schema, comment(&descriptor.parent_file(), descriptor.path())),
        );
    }
    reference(descriptor.name())
}

fn enumeration(descriptor: &EnumDescriptor, schemas: &mut Schemas) -> Value {
    let file = descriptor.parent_file();
    let names: Vec<_> = descriptor.values().map(|it| it.name().to_owned()).collect();
    let meanings = descriptor
        .values()
        .filter_map(|it| Some(format!("- `{}`: {}", it.name(), comment(&file, it.path())?)));
    let lines: Vec<_> = comment(&file, descriptor.path()).into_iter().chain(meanings).collect();
    let about = (!lines.is_empty()).then(|| lines.join("\n"));
    schemas.insert(
        descriptor.name().into(),
        described(json!({ "type": "string", "enum": names }), about),
    );
    reference(descriptor.name())
}

fn field(descriptor: &FieldDescriptor, schemas: &mut Schemas) -> Value {
    let item = match descriptor.kind() {
        Kind::Double | Kind::Float => json!({ "type": "number" }),
        Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => {
            json!({ "type": "integer", "format": "int32" })
        }
        Kind::Uint32 | Kind::Fixed32 => {
            json!({ "type": "integer", "minimum": 0, "maximum": u32::MAX })
        }
        Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => {
            json!({ "type": ["string", "integer"], "format": "int64" })
        }
        Kind::Uint64 | Kind::Fixed64 => {
            json!({ "type": ["string", "integer"], "format": "uint64" })
        }
        Kind::Bool => json!({ "type": "boolean" }),
        Kind::String => json!({ "type": "string" }),
        Kind::Bytes => json!({ "type": "string", "contentEncoding": "base64" }),
        Kind::Message(inner) => message(&inner, schemas),
        Kind::Enum(inner) => enumeration(&inner, schemas),
    };
    let schema =
        if descriptor.is_list() { json!({ "type": "array", "items": item }) } else { item };
    described(schema, comment(&descriptor.parent_file(), descriptor.path()))
}

/// The comment above an item of a file, on one line.
fn comment(file: &FileDescriptor, path: &[i32]) -> Option<String> {
    let locations = &file.file_descriptor_proto().source_code_info.as_ref()?.location;
    let text = locations.iter().find(|it| it.path == path)?.leading_comments.as_ref()?;
    Some(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

fn described(mut object: Value, about: Option<String>) -> Value {
    about.into_iter().for_each(|text| object["description"] = text.into());
    object
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_published_description_is_that_of_the_protos() {
        let published: serde_json::Value =
            serde_json::from_str(include_str!("../../../proto/openapi.json")).unwrap();
        assert!(published == super::openapi(), "run `cargo run -- openapi > proto/openapi.json`");
    }
}
