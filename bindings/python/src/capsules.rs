//! Arrays in and out by the Arrow PyCapsule interface. Nothing is copied.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_array::ffi_stream::{ArrayStreamReader, FFI_ArrowArrayStream};
use arrow_array::{Array, ArrayReader, ArrayRef, make_array, new_empty_array};
use arrow_schema::{ArrowError, DataType, Field, FieldRef};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

pub fn arrow_exception(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// One array for export, with the field that it came in by: that holds an extension type, and a dictionary's order.
#[pyclass(frozen)]
pub struct Chunk(ArrayRef, Field);

impl Chunk {
    /// The chunks of each column.
    pub fn columns(columns: Vec<Vec<ArrayRef>>, fields: &[FieldRef]) -> Vec<Vec<Self>> {
        let export = |(arrays, field): (Vec<ArrayRef>, _)| {
            arrays.into_iter().map(|array| Self::new(array, field)).collect()
        };
        columns.into_iter().zip(fields).map(export).collect()
    }

    pub fn new(array: ArrayRef, field: &FieldRef) -> Self {
        let nullable = field.is_nullable() || array.logical_null_count() > 0;
        Self(array, Field::clone(field).with_nullable(nullable))
    }
}

#[pymethods]
impl Chunk {
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_array__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<(Bound<'py, PyCapsule>, Bound<'py, PyCapsule>)> {
        // The interface lets a producer ignore the request.
        drop(requested_schema);
        let schema = FFI_ArrowSchema::try_from(&self.1).map_err(arrow_exception)?;
        Ok((
            PyCapsule::new_with_value(py, schema, c"arrow_schema")?,
            PyCapsule::new_with_value(py, FFI_ArrowArray::new(&self.0.to_data()), c"arrow_array")?,
        ))
    }
}

/// Columns, each in at least one chunk.
pub struct Imported {
    pub fields: Vec<FieldRef>,
    pub columns: Vec<Vec<ArrayRef>>,
}

impl Imported {
    pub fn column(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let (field, mut chunks) =
            if source.hasattr("__arrow_c_array__")? { import_array(source)? } else { import_stream(source)? };
        if chunks.is_empty() {
            chunks.push(new_empty_array(field.data_type()));
        }
        Ok(Self { fields: vec![field], columns: vec![chunks] })
    }

    /// A table comes as a column of structs, none of which is null.
    pub fn table(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let Self { fields, columns } = Self::column(source)?;
        match fields[0].data_type() {
            DataType::Struct(fields) if columns[0].iter().all(|chunk| chunk.null_count() == 0) => {
                let column =
                    |index| columns[0].iter().map(|chunk| chunk.as_struct().column(index).clone()).collect();
                Ok(Self { columns: (0..fields.len()).map(column).collect(), fields: fields.to_vec() })
            }
            _ => Err(PyTypeError::new_err("not a table")),
        }
    }
}

fn import_array(source: &Bound<'_, PyAny>) -> PyResult<(FieldRef, Vec<ArrayRef>)> {
    let capsules: (Bound<'_, PyCapsule>, Bound<'_, PyCapsule>) =
        source.call_method0("__arrow_c_array__")?.extract()?;
    let schema = capsules.0.pointer_checked(Some(c"arrow_schema"))?;
    let array = capsules.1.pointer_checked(Some(c"arrow_array"))?;
    // SAFETY: capsules of these names hold these structures, and the array is ours to move out.
    let (schema, array) = unsafe {
        (schema.cast::<FFI_ArrowSchema>().as_ref(), FFI_ArrowArray::from_raw(array.as_ptr().cast()))
    };
    if array.is_released() || schema.release().is_none() {
        return Err(PyValueError::new_err("the Arrow capsule has already been consumed"));
    }
    let field = Field::try_from(schema).map_err(arrow_exception)?;
    // SAFETY: the two belong together, and neither has been released.
    let data = unsafe { from_ffi(array, schema) };
    Ok((Arc::new(field), vec![make_array(data.map_err(arrow_exception)?)]))
}

fn import_stream(source: &Bound<'_, PyAny>) -> PyResult<(FieldRef, Vec<ArrayRef>)> {
    let capsule: Bound<'_, PyCapsule> = source.call_method0("__arrow_c_stream__")?.extract()?;
    // SAFETY: a capsule of this name holds a stream, which is ours to move out.
    let stream = unsafe {
        FFI_ArrowArrayStream::from_raw(capsule.pointer_checked(Some(c"arrow_array_stream"))?.as_ptr().cast())
    };
    if stream.release().is_none() {
        return Err(PyValueError::new_err("the Arrow capsule has already been consumed"));
    }
    // A producer may run threads that need the GIL.
    let read = source.py().detach(|| {
        let reader = ArrayStreamReader::try_new(stream)?;
        Ok((reader.field().clone(), reader.collect::<Result<_, _>>()?))
    });
    read.map_err(arrow_exception)
}
